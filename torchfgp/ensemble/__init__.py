"""An ensemble as every emulator sees it: its inputs, outputs, labels, gaps and repeats, and how to hold runs out."""
