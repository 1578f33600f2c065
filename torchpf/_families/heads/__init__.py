"""Many small linear filters side by side, each in closed form: the filter of a layer with heads."""
