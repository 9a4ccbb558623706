"""Synthetic hourly demand, sun and wind, correlated in space and time."""

import numpy as np

from gridlayers.grid.table import Array

_LATITUDE = np.radians(40.0)
_FRONT_KM = 300.0
_WAVES = 12


class Weather:
    """Profiles ``[days * 24, places]`` for ``days`` days spread evenly over a year.

    Attributes:
        day, hour: ``[days * 24, 1]``, the day since 1 January and the hour of each snapshot.
    """

    def __init__(self, position: Array, days: int, rng: np.random.Generator) -> None:
        self._position, self._rng = position, rng
        chosen = (2 * np.arange(days) + 1) * max(days, 365) // (2 * days)
        self.day = np.repeat(chosen, 24)[:, None]
        self.hour = np.tile(np.arange(24), days)[:, None]
        # 1 in mid-January and -1 in mid-July.
        self._winter = np.cos(2 * np.pi * (self.day - 15) / 365)

    def demand(self) -> Array:
        """Demand as a share of its mean: morning and evening peaks, highest in summer."""
        daily = 0.8 + 0.25 * self._bump(9, 2.5) + 0.42 * self._bump(18, 3.0)
        seasonal = 0.95 + 0.1 * self._winter**2 - 0.05 * self._winter
        return daily * seasonal * (1 + 0.04 * np.clip(self._field(hours=12), -3, 3))

    def solar(self) -> Array:
        """Availability from the sun's elevation and drifting cloud; zero at night."""
        declination = np.radians(-23.44) * np.cos(2 * np.pi * (self.day + 10) / 365)
        elevation = np.sin(_LATITUDE) * np.sin(declination) + (
            np.cos(_LATITUDE) * np.cos(declination) * np.cos(np.pi * (self.hour - 12) / 12)
        )
        clear = 0.3 + 0.7 / (1 + np.exp(-1.5 * self._field(hours=10) - 1.2))
        return np.round(np.maximum(elevation, 0) ** 0.8 * clear, 3)

    def wind(self) -> Array:
        """Availability from a turbine's power curve: windier in winter, at night and by site."""
        site = self._rng.uniform(0.85, 1.15, len(self._position))
        mean = 7.3 + 0.9 * self._winter + 0.5 * np.cos(np.pi * (self.hour - 2) / 12)
        speed = site * mean * np.exp(0.3 * self._field(hours=15))
        cut_in, rated = 3.0, 11.5
        return np.round(np.clip((speed**3 - cut_in**3) / (rated**3 - cut_in**3), 0, 1), 3)

    def _bump(self, hour: float, width: float) -> Array:
        distance = (self.hour - hour + 12) % 24 - 12
        return np.exp(-0.5 * (distance / width) ** 2)

    def _field(self, hours: float) -> Array:
        """Noise of unit variance: plane waves whose amplitudes persist for about ``hours``."""
        direction = self._rng.normal(scale=1 / _FRONT_KM, size=(2, _WAVES))
        waves = np.cos(self._position @ direction + self._rng.uniform(0, 2 * np.pi, _WAVES))
        amplitude = self._rng.normal(size=(len(self.day), _WAVES))
        kept = np.exp(-np.diff((24 * self.day + self.hour).ravel()) / hours)
        for step, share in enumerate(kept, start=1):
            amplitude[step] = share * amplitude[step - 1] + np.sqrt(1 - share**2) * amplitude[step]
        return amplitude @ waves.T * np.sqrt(2 / _WAVES)
