"""Systems that Rapaport 2011 surveys in chapter 2. They are for comparison, and no default method uses them."""
