"""One module for each format. A reader takes the text and the name of a file, and returns a `Sketch`."""
