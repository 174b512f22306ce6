from fbdist.modalities.psoct.registration import ViewFit
from fbdist.storage.migration import results_from_tally


def test_the_fits_of_sections_come_out_of_the_first_releases_counts():
    tally = {"section 1": [1_500_000_000, -250_000_000, 0, 100_000_000, 900_000_000], "voxels": 7}
    assert ViewFit(*results_from_tally(tally)["1"]) == (1.5, -0.25, 0, 0.1, 0.9) and tally == {"voxels": 7}
