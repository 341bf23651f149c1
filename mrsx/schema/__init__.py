"""Every dim, coordinate and variable, declared once. One module for each kind of Dataset."""
