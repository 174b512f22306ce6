"""Nissl sections: fibre orientation from rows of glia."""
