"""The flaws that instruments and pipelines leave in an image, found before the loop and mended as blocks are read."""
