"""RTU over TCP and serial, TLS, and where the devices listen."""

import socket
import ssl

import pytest
import serial
import trustme

from controller.errors import UserError
from controller.site.load import load_site
from tests.plant_sim.devices.wire import Master, connect, read, rtu, words
from tests.plant_sim.sites import wired
from tests.support.processes import PATIENCE

LEVEL, TWO_METRES = read(4, 0), words(2000, function=4)


def two_units(url, **device):
    site = wired(url=url, **device)
    site["devices"]["other"] = site["devices"]["plc"] | {"unit_id": 7}
    site["tanks"]["b"]["level"]["device"] = "other"
    return site


@pytest.mark.parametrize("url", ["rtu+tcp://plc.example:4001", "rtu:///dev/ttyUSB0?baud=9600&parity=E"])
def test_units_share_an_rtu_line_and_fail_apart(plant_for, url):
    plant = plant_for(two_units(url))
    served = load_site(plant.site_path).devices["other"].url
    name = served.host if served.scheme == "rtu" else f"socket://{served.host}:{served.port}"
    assert served.scheme == "rtu" or served.host == "127.0.0.1"
    with serial.serial_for_url(name, timeout=PATIENCE) as line:
        line.write(rtu(1, LEVEL))
        assert line.read(7) == rtu(1, TWO_METRES)
        plant.inject("reboot", device="plc", duration="1 h")
        line.write(rtu(1, LEVEL) + rtu(9, LEVEL) + rtu(7, read(4, 1, 2)))
        assert line.read(9) == rtu(7, words(0, 0x40A0, function=4))


def test_an_echoing_adapter_repeats_the_request_first(plant_for):
    plant = plant_for(wired(url="rtu:///dev/ttyUSB0", handle_local_echo=True))
    with serial.Serial(load_site(plant.site_path).devices["plc"].url.host, timeout=PATIENCE) as line:
        line.write(rtu(1, LEVEL))
        assert line.read(15) == rtu(1, LEVEL) + rtu(1, TWO_METRES)


def test_tls_serves_only_a_client_with_a_certificate(plant_for, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "both.pem")
    pair = {"certificate": "both.pem", "key": "both.pem"}
    site = wired(url="tls://127.0.0.1", tls={"ca": "ca.pem"} | pair)
    with pytest.raises(UserError, match="needs the device's own certificate and key"):
        plant_for(site)
    site["sim"]["devices"] = {"plc": pair}
    plant = plant_for(site)
    files = load_site(plant.site_path).devices["plc"].tls
    context = ssl.create_default_context(cafile=files.ca)

    def ask():
        with context.wrap_socket(connect(plant.urls["plc"]), server_hostname="127.0.0.1") as connection:
            master = Master(connection)
            master.send(LEVEL)
            return connection.recv(100)[7:]

    try:
        refused = not ask()
    except OSError:
        refused = True
    assert refused
    context.load_cert_chain(files.certificate, files.key)
    assert ask() == TWO_METRES


def test_a_taken_port_is_refused_with_a_remedy(plant_for):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        site = wired(url=f"tcp://127.0.0.1:{taken.getsockname()[1]}")
        with pytest.raises(UserError, match=r"in use.*sim\.devices\.plc\.url"):
            plant_for(site, free_ports=False)


def test_a_serial_device_needs_the_other_end_of_its_cable(plant_for, tmp_path):
    site = wired(url=f"rtu://{tmp_path}/ours")
    with pytest.raises(UserError, match=r"sim\.devices\.plc\.url is missing"):
        plant_for(site, free_ports=False)
    site["sim"]["devices"] = {"plc": {"url": f"rtu://{tmp_path}/theirs"}}
    with pytest.raises(UserError, match=r"theirs \(No such file.*serial port"):
        plant_for(site, free_ports=False)
