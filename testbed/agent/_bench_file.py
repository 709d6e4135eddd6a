"""An agent's bench file, for taking up a new calibration while it runs."""

from testbed import files
from testbed.errors import InputError
from testbed.radios import ROLES, Calibration, Role, Settings, load_bench
from testbed.radios.calibration import own_calibration_path, save_calibration


class BenchFile:
    """The file as it was when the agent started, so that no calibration can move its limits."""

    def __init__(self, name: str, role: Role) -> None:
        self._name, self._role = name, role
        bench = load_bench(name, calibrated=False)
        others = {str(other): None for other in bench.nodes if other != role}
        self._bench = bench if bench.one_radio else bench.model_copy(update=others)

    def adopt(self, calibration: Calibration) -> tuple[Settings, str | None]:
        """The radio's settings under a calibration, and why it could not be saved, if so."""
        figures = getattr(calibration, self._role)
        if figures is None:
            raise InputError(f"the calibration has no figures for the {self._role}")
        # It was measured through this agent, whatever the other host's file calls the radio.
        figures = figures.model_copy(update={"address": self._bench.node(self._role).address})
        calibration = self._with_saved_addresses(calibration)
        calibration = calibration.model_copy(update={self._role: figures})
        settings = self._bench.with_calibration(calibration).settings(self._role)
        try:
            saved = save_calibration(calibration, self._name)
        except InputError as error:
            return settings, str(error)
        return settings, None if saved else f"{self._name} is a shipped bench"

    def _with_saved_addresses(self, calibration: Calibration) -> Calibration:
        """Another agent that shares this file may have just saved its figures under its address."""
        path = own_calibration_path(self._name)
        try:
            saved = Calibration() if path is None else files.load(path, Calibration)
        except InputError:  # there is none, or it is damaged and about to be replaced
            return calibration
        if saved.measured != calibration.measured:
            return calibration
        for role in ROLES:
            old, new = getattr(saved, role), getattr(calibration, role)
            if old and new and old == new.model_copy(update={"address": old.address}):
                calibration = calibration.model_copy(update={role: old})
        return calibration
