"""The paper's join at cuts, for HOPs in format 1 and for clocks that are far apart."""
