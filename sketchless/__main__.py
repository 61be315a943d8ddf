from sketchless.cli import main

main()
