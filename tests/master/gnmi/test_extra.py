"""gNMI is an extra: a master needs it, and loads it, only if gNMI is on."""

import os
import re


def test_without_the_extra_the_option_says_what_to_install_and_the_lab_runs(chassis):
    (chassis.root / "sitecustomize.py").write_text("import sys\nsys.modules['gnmi_pb'] = None\n")
    chassis.environment["PYTHONPATH"] += os.pathsep + str(chassis.root)
    refused = chassis.run("master", "--port", 0, "--gnmi")
    assert refused.returncode == 1 and "pip install 'cardcage[gnmi]'" in refused.stderr
    assert len(refused.stderr.splitlines()) == 1
    chassis.lab("--cards", 0)
    assert "gnmi" not in chassis.endpoints


def test_a_master_with_gnmi_off_loads_none_of_it(chassis):
    chassis.environment["PYTHONPROFILEIMPORTTIME"] = "1"
    chassis.master("--netconf-tls")
    loaded = re.findall(r"^import time:.*\| +(\S+)$", chassis.log("master"), re.MULTILINE)
    assert "master.chassis" in loaded
    assert [name for name in loaded if re.search("gnmi|protobuf|grpc|^h2", name)] == []


def test_a_plain_master_loads_neither_certificates_nor_file_transfer(chassis):
    chassis.environment["PYTHONPROFILEIMPORTTIME"] = "1"
    chassis.master()
    assert chassis.run("status").returncode == 0
    loaded = set(re.findall(r"^import time:.*\| +(\S+)$", chassis.log("master"), re.MULTILINE))
    assert "asyncssh.connection" in loaded
    assert loaded.isdisjoint({"asyncssh.sftp", "cryptography.x509", "master.transport.tls"})
