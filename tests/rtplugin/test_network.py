"""`rtplugin send` to receivers that misbehave. Each is started here, on a free loopback port."""

import shutil
import socket
import threading
from contextlib import ExitStack

import pydicom
import pytest
from pydicom import uid
from pynetdicom import AE, evt
from typer.testing import CliRunner

from rtplugin.cli import app
from tests.end_to_end.command import DICOM

LOOPBACK = "127.0.0.1"
KINDS = (uid.CTImageStorage, uid.RTStructureSetStorage)


@pytest.fixture
def folder(tmp_path):
    for name in ("ct_0001.dcm", "ct_0002.dcm", "rtstruct.dcm"):
        shutil.copy(DICOM / name, tmp_path)
    (tmp_path / "notes.txt").write_text("not DICOM")
    return tmp_path


@pytest.fixture
def receiver():
    """receiver(on_store) is the port of a running receiver."""
    with ExitStack() as servers:

        def start(on_store, kinds=KINDS, handlers=()):
            archive = AE("ARCHIVE")
            for kind in kinds:
                archive.add_supported_context(kind, uid.ImplicitVRLittleEndian)
            handlers = [(evt.EVT_C_STORE, on_store), *handlers]
            server = archive.start_server((LOOPBACK, 0), block=False, evt_handlers=handlers)
            servers.callback(server.shutdown)
            return server.server_address[1]

        yield start


@pytest.fixture
def own_socket():
    with socket.socket() as bound:
        bound.bind((LOOPBACK, 0))
        yield bound


def send(folder, port, *options):
    arguments = ["send", str(folder), "--host", LOOPBACK, "--port", str(port), "--ae-title", "ARCHIVE"]
    return CliRunner().invoke(app, [*arguments, *options])


def statuses(finished):
    return [line.split(".dcm: ")[1] for line in finished.stdout.splitlines()]


def assert_failed(finished, phrase):
    assert finished.exit_code == 2, finished.output
    assert phrase in finished.stderr


def test_one_refusal_fails_the_run_and_the_rest_is_still_sent(folder, receiver):
    answers = iter([0xA700, 0xB000, 0])
    finished = send(folder, receiver(lambda event: next(answers)))
    assert_failed(finished, "confirmed 2 of 3")
    refused, warned, stored = statuses(finished)
    assert refused.startswith("refused") and "Out of Resources (0xA700)" in refused
    assert warned.startswith("stored with a warning") and "0xB000" in warned and stored == "stored"


@pytest.mark.parametrize(("kinds", "count"), [(KINDS[:1], 2), ([uid.MRImageStorage], 0)])
def test_a_kind_that_the_receiver_does_not_take_is_named(folder, receiver, kinds, count):
    finished = send(folder, receiver(lambda event: 0, kinds))
    assert_failed(finished, f"confirmed {count} of 3")
    assert "does not take RT Structure Set Storage" in statuses(finished)[-1]


def test_explicit_vr_reaches_a_receiver_that_takes_only_implicit(folder, receiver):
    dataset, received = pydicom.dcmread(folder / "ct_0001.dcm"), []
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    dataset.save_as(folder / "ct_0001.dcm")
    finished = send(folder / "ct_0001.dcm", receiver(lambda event: received.append(event.dataset) or 0))
    assert finished.exit_code == 0 and received == [pydicom.dcmread(DICOM / "ct_0001.dcm")]


@pytest.mark.parametrize(
    "syntax", [uid.DeflatedExplicitVRLittleEndian, uid.RLELossless, uid.JPEG2000Lossless, uid.JPEG2000]
)
def test_only_what_loses_nothing_is_converted(folder, receiver, syntax):
    dataset, received = pydicom.dcmread(folder / "ct_0001.dcm"), []
    if syntax.is_compressed:
        lossy = {"j2k_cr": [9]} if syntax == uid.JPEG2000 else {}
        dataset.compress(syntax, generate_instance_uid=False, **lossy)
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.save_as(folder / "ct_0001.dcm")
    finished = send(folder / "ct_0001.dcm", receiver(lambda event: received.append(event.dataset) or 0))
    if syntax == uid.JPEG2000:
        assert "does not take" in statuses(finished)[0] and not received
    else:
        original = pydicom.dcmread(DICOM / "ct_0001.dcm")
        assert finished.exit_code == 0 and all(received[0][e.tag].value == e.value for e in original)


def test_a_dropped_connection_says_what_was_stored(folder, receiver):
    def hang_up_on_the_second(event):
        if event.dataset.InstanceNumber == 2:
            event.assoc.dul.socket.close()
        return 0

    finished = send(folder, receiver(hang_up_on_the_second))
    assert_failed(finished, "confirmed 1 of 3")
    assert statuses(finished) == ["stored", "unconfirmed: it hung up", "not sent"]


def test_a_receiver_that_stops_reading_meets_the_timeout(folder, receiver):
    large = pydicom.dcmread(folder / "ct_0001.dcm")
    large.PixelData = bytes(30_000_000)  # more than the sockets can buffer
    large.save_as(folder / "ct_0001.dcm")
    done = threading.Event()
    stall = (evt.EVT_PDU_RECV, lambda event: event.pdu.pdu_type == 4 and done.wait(60))
    finished = send(folder, receiver(lambda event: 0, handlers=[stall]), "--timeout", "1")
    done.set()
    assert_failed(finished, "did not answer within 1 s")


def test_a_silent_port_meets_the_timeout(folder, own_socket):
    own_socket.listen()
    assert_failed(
        send(folder, own_socket.getsockname()[1], "--timeout", "0.3"), "did not answer within 0.3 s"
    )


def test_a_closed_port_is_named(folder, own_socket):
    port = own_socket.getsockname()[1]
    assert_failed(send(folder, port), f"port {port} cannot be reached")


def test_an_unknown_host_is_named(folder, own_socket, monkeypatch):
    def unknown(*arguments, **options):
        raise socket.gaierror(socket.EAI_NONAME, "unknown")

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    assert_failed(send(folder, own_socket.getsockname()[1]), "cannot be found")


def test_linked_folders_are_sent_once_and_hidden_ones_are_not(folder, receiver):
    (plan := folder / "plan").mkdir()
    (plan / "study").symlink_to(folder)
    (plan / ".earlier").mkdir()
    shutil.copy(DICOM / "ct_0003.dcm", plan / ".earlier")
    shutil.copy(DICOM / "ct_0004.dcm", plan)
    assert statuses(send(plan, receiver(lambda event: 0))) == ["stored"] * 4


@pytest.mark.parametrize("kept_bytes", [-100, 100, 0])
def test_a_damaged_file_stops_the_run_before_anything_is_sent(folder, receiver, kept_bytes):
    (folder / "ct_0002.dcm").write_bytes((DICOM / "ct_0002.dcm").read_bytes()[:kept_bytes])
    received = []
    assert_failed(send(folder, receiver(lambda event: received.append(event) or 0)), "ct_0002.dcm")
    assert not received


@pytest.mark.parametrize(("patient_id", "count"), [("hidden", 0), ("", 3)])
def test_another_patient_stops_the_run_before_anything_is_sent(folder, receiver, patient_id, count):
    dataset, received = pydicom.dcmread(folder / "rtstruct.dcm"), []
    dataset.PatientID = patient_id
    dataset.save_as(folder / "rtstruct.dcm")
    finished = send(folder, receiver(lambda event: received.append(event) or 0))
    assert len(received) == count and "hidden" not in finished.output
    if not count:
        assert_failed(finished, "rtstruct.dcm is of another patient")


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ([], "holds no DICOM object"),
        (["--host", " "], "host name"),
        (["--host", "127.0.0.1:104"], "no port"),
        (["--ae-title", "SEVENTEEN_LETTERS"], "1 to 16"),
        (["--calling-ae-title", "A\\B"], "backslash"),
        (["--timeout", "nan"], "seconds"),
    ],
)
def test_bad_usage_is_refused(tmp_path, own_socket, options, phrase):
    assert_failed(send(tmp_path, own_socket.getsockname()[1], *options), phrase)


def test_there_is_no_default_host(tmp_path):
    finished = CliRunner().invoke(app, ["send", str(tmp_path), "--port", "11112", "--ae-title", "ARCHIVE"])
    assert_failed(finished, "Missing option '--host'")
