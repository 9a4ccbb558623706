"""What turns a solver's word into a proof."""
