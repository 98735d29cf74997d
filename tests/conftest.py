import gc


def pytest_collection_finish():
    """The libraries and the collected tests live to the end, so no garbage collection need visit them."""
    gc.freeze()
