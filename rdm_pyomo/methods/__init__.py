"""One folder for each method. They share nothing with each other."""
