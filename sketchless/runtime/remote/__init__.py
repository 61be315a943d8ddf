"""Workers in other processes: Lithops starts them, and they take orders through the store."""
