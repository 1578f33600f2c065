from tests.support import python


def test_calls_on_copies_for_a_device_that_stands_in_for_a_gpu():
    assert " passed" in python("-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/cuda/offloading.py")
