"""Define what a pickled `Solution` holds, and open the pickles of every earlier release."""
