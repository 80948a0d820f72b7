from jaxmech.datasets import lynx_hare


def test_hare_comes_first_and_peaks_before_lynx():
    pelts = lynx_hare()
    assert pelts.shape == (21, 2) and pelts[0].tolist() == [30.0, 4.0]
    assert (1900 + pelts.argmax(axis=0)).tolist() == [1903, 1904]
