import pickle

from car_statsmodels.storage._format import FORMAT_VERSION

from . import FOLDER, fits, readings

with (FOLDER / f"version{FORMAT_VERSION}.pickle").open("xb") as file:
    stored = {name: (*case, readings(*case)) for name, case in fits().items()}
    pickle.dump(stored, file, protocol=4)
