"""Finding what is not fibre: cells, vessels, cracks, specks and the edge of the tissue."""
