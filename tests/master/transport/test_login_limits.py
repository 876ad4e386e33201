import paramiko
import pytest

from master.transport.login_limits import FAILURES_PER_HOST, FAILURES_PER_USER, WINDOW_SECONDS, LoginLimits
from tests.harness import wait_for


def test_failures_bar_one_user_from_one_host_until_the_window_has_passed():
    limits = LoginLimits()
    for _ in range(FAILURES_PER_USER):
        assert not limits.exceeded("a", "kim", 0)
        limits.failed("a", "kim", 0)
    assert limits.exceeded("a", "kim", WINDOW_SECONDS - 1)
    assert not limits.exceeded("a", "kim", WINDOW_SECONDS)
    assert not limits.exceeded("a", "pat", 0)
    assert not limits.exceeded("b", "kim", 0)


@pytest.mark.parametrize("succeed", [False, True])
def test_failures_under_many_names_bar_the_host_and_successes_do_not(succeed):
    limits = LoginLimits()
    for number in range(FAILURES_PER_HOST):
        limits.failed("a", f"user{number}", 0)
        if succeed:
            limits.succeeded("a", f"user{number}")
    assert limits.exceeded("a", "kim", 0) is not succeed


def test_failed_logins_are_logged_and_bar_a_password_but_never_a_key(chassis):
    chassis.master()
    key = chassis.endpoints["netconf"]["key"]
    given = "<name>admin</name><password>correct horse</password>"
    chassis.connect().rpc(f'<set-user xmlns="urn:cardcage:yang:chassis">{given}</set-user>')
    assert chassis.connect(user="admin", password="correct horse").session_id
    for password in ["battery staple"] * FAILURES_PER_USER + ["correct horse"]:
        with pytest.raises(paramiko.AuthenticationException):
            chassis.connect(user="admin", password=password)
    assert chassis.connect().session_id
    for user, logged in [("kim", "'kim' from 127.0.0.1: no key"), ("two\nlines", "the name has characters")]:
        with pytest.raises(paramiko.AuthenticationException):
            chassis.connect(user=user, key=key)
        wait_for(lambda logged=logged: logged in chassis.log("master"), logged)
    log = chassis.log("master")
    assert log.count("failed login of 'admin' from 127.0.0.1: wrong password") == FAILURES_PER_USER
    assert log.count("too many failures") == 1
    assert "battery" not in log
