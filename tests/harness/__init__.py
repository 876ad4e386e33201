"""Real processes and real connections for the end-to-end tests and the benchmarks."""

from tests.harness.chassis import PATIENT, REPOSITORY, Chassis, wait_for
from tests.harness.released import unpack_released
from tests.harness.wire import NETCONF, Refusal, Wire

__all__ = ["NETCONF", "PATIENT", "REPOSITORY", "Chassis", "Refusal", "Wire", "unpack_released", "wait_for"]
