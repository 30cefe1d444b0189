"""Systems that Rapaport 2011 surveys in chapter 2, which no default method uses."""
