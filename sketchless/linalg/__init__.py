"""Dense and sparse building blocks. Arrays in, arrays out."""
