"""Sending DICOM files to an archive or a planning system, by C-STORE."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from pydicom import Dataset, uid

from rtplugin_converters.dicom.files import DICOM_SUFFIXES, is_dicom, parsing, read_file
from rtplugin_converters.dicom.origin import patient_in
from rtplugin_converters.dicom.pixels import require_decoder
from rtplugin_converters.errors import InputError
from rtplugin_converters.patient import Patient, require_one_patient

try:
    from pynetdicom import AE, Association, build_context, evt
    from pynetdicom.pdu import A_ASSOCIATE_RJ
    from pynetdicom.status import STORAGE_SERVICE_CLASS_STATUS, code_to_category
except ModuleNotFoundError as error:
    raise InputError('Sending needs pynetdicom. Run: python -m pip install "rtplugin[network]"') from error

# After the images, each kind cites those before it, and some receivers refuse a citation of what they lack.
ORDER = (uid.RTStructureSetStorage, uid.RTPlanStorage, uid.RTIonPlanStorage, uid.RTDoseStorage)
# These can be rewritten as implicit VR without changing a value.
CONVERTIBLE = (
    *(uid.ExplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian, uid.RLELossless, uid.JPEGLossless),
    *(
        uid.JPEGLosslessSV1,
        uid.JPEGLSLossless,
        uid.JPEG2000Lossless,
        uid.HTJ2KLossless,
        uid.HTJ2KLosslessRPCL,
    ),
)
MOST_CONTEXTS = 128  # in one association


@dataclass(frozen=True)
class Receiver:
    host: str
    port: int
    ae_title: str
    calling_ae_title: str  # what it knows us by
    timeout_s: float

    def __str__(self) -> str:
        return f"{self.ae_title} at {self.host} port {self.port}"


@dataclass(frozen=True)
class Outgoing:
    path: Path
    sop_class: uid.UID
    syntax: uid.UID
    patient: Patient


@dataclass(frozen=True)
class Receipt:
    path: Path
    stored: bool
    status: str


def find_objects(paths: Sequence[Path]) -> list[Outgoing]:
    """In the order of sending. All are read now, so that a fault stops the run before any is sent."""
    found: dict[Path, Outgoing] = {}
    for given in paths:
        if not given.exists():
            raise InputError(f"{given} does not exist. Check the path.")
        objects = [_outgoing(path) for path in _dicom_files(given, set())]
        if not any(objects):
            raise InputError(f"{given}: holds no DICOM object. Give a result folder, or an unpacked study.")
        found |= {one.path.resolve(): one for one in objects if one}
    require_one_patient(((one.path, one.patient) for one in found.values()), "Send one patient at a time.")
    return sorted(
        found.values(), key=lambda one: ORDER.index(one.sop_class) if one.sop_class in ORDER else -1
    )


def _dicom_files(path: Path, visited: set[Path]) -> Iterator[Path]:
    """Unlike `rglob`, this follows links, and raises where a folder cannot be read."""
    if path.is_dir():
        visited.add(path.resolve())
        for entry in sorted(path.iterdir()):
            if not entry.name.startswith(".") and entry.resolve() not in visited:
                yield from _dicom_files(entry, visited)
    elif path.is_file() and is_dicom(path):
        yield path
    elif path.suffix.lower() in DICOM_SUFFIXES:
        raise InputError(f"{path} is empty, damaged or missing. Copy or export it again.")


def _outgoing(path: Path) -> Outgoing | None:
    file = read_file(path)
    if file.sop_class == uid.MediaStorageDirectoryStorage:
        return None
    with parsing(path):
        if not (file.dataset.get("SOPClassUID") and file.dataset.get("SOPInstanceUID")):
            raise InputError(f"{path}: has no SOP class or instance UID. Export it again.")
        return Outgoing(
            path, file.sop_class, file.dataset.file_meta.TransferSyntaxUID, patient_in(file.dataset, path)
        )


def send(objects: Sequence[Outgoing], receiver: Receiver) -> Iterator[Receipt]:
    """A receipt for each object, as it is answered. Raises `InputError` if the receiver cannot be used."""
    association = _associate(objects, receiver)
    try:
        for one in objects:
            yield _store(one, association, receiver)
        association.release()
    finally:
        if association.is_established:
            association.abort()


def _associate(objects: Sequence[Outgoing], receiver: Receiver) -> Association:
    offers = {(one.sop_class, one.syntax) for one in objects}
    # Implicit VR is the one syntax that every receiver must take.
    offers |= {(kind, uid.ImplicitVRLittleEndian) for kind, s in offers if s in CONVERTIBLE}
    if len(offers) > MOST_CONTEXTS:
        raise InputError("These files are of too many kinds for one association. Send fewer at a time.")
    sender, connected = AE(receiver.calling_ae_title), []
    sender.connection_timeout = sender.acse_timeout = sender.dimse_timeout = receiver.timeout_s
    sender.network_timeout = None
    refusals: list[A_ASSOCIATE_RJ] = []  # pynetdicom can miss one if the connection closes right after it

    def on_connection(event: evt.Event) -> None:
        connected.append(True)
        # pynetdicom's timers cannot end a write to a receiver that has stopped reading.
        event.assoc.dul.socket.socket.settimeout(receiver.timeout_s)  # type: ignore[union-attr]

    def on_answer(event: evt.Event) -> None:
        if isinstance(event.pdu, A_ASSOCIATE_RJ):
            refusals.append(event.pdu)

    started = time.monotonic()
    try:
        association = sender.associate(
            receiver.host,
            receiver.port,
            [build_context(kind, syntax) for kind, syntax in sorted(offers)],
            receiver.ae_title,
            evt_handlers=[(evt.EVT_CONN_OPEN, on_connection), (evt.EVT_PDU_RECV, on_answer)],
        )
    except (OSError, UnicodeError) as error:
        raise InputError(f"{receiver}: that host cannot be found. Check --host.") from error
    if association.is_established or association.rejected_contexts:
        return association
    if refusals:
        raise InputError(
            f"{receiver} refused the association: {refusals[0].reason_str}. Check --ae-title, and that the "
            f"receiver allows the calling title {receiver.calling_ae_title}."
        )
    cause = _silence(started, receiver) or ("dropped the connection" if connected else "cannot be reached")
    raise InputError(f"{receiver} {cause}. Check --host and --port, and that a DICOM receiver runs there.")


def _store(one: Outgoing, association: Association, receiver: Receiver) -> Receipt:
    taken = {
        c.transfer_syntax[0] for c in association.accepted_contexts if c.abstract_syntax == one.sop_class
    }
    refusal = f"refused: it does not take {one.sop_class.name} as {one.syntax.name}"
    if not (one.syntax in taken or (one.syntax in CONVERTIBLE and uid.ImplicitVRLittleEndian in taken)):
        return Receipt(one.path, False, refusal)
    dataset = read_file(one.path).dataset
    if one.syntax not in taken and one.syntax.is_compressed:  # pynetdicom converts the others
        try:
            _decompress(dataset, one)
        except InputError as fault:
            return Receipt(one.path, False, f"{refusal}. {fault}")
    started = time.monotonic()
    with parsing(one.path):
        try:
            code = association.send_c_store(dataset).get("Status")
        except RuntimeError:  # the association has ended
            return Receipt(one.path, False, "not sent")
    if code is None:
        association.kill()  # or the next object may be sent before pynetdicom notices, and wait in vain
        return Receipt(one.path, False, f"unconfirmed: it {_silence(started, receiver) or 'hung up'}")
    category = code_to_category(code)
    if category == "Success":
        return Receipt(one.path, True, "stored")
    meaning = f"{STORAGE_SERVICE_CLASS_STATUS.get(code, ('', 'Unknown status'))[1]} (0x{code:04X})"
    if category == "Warning":
        return Receipt(one.path, True, f"stored with a warning: {meaning}")
    return Receipt(one.path, False, f"refused: {meaning}")


def _decompress(dataset: Dataset, one: Outgoing) -> None:
    """Nothing is lost, so it stays the same instance, which other objects may cite."""
    with parsing(one.path):
        if "PixelData" in dataset:
            require_decoder(one.syntax, one.path)
            dataset.decompress(as_rgb=False, generate_instance_uid=False)
        for keyword in ("ExtendedOffsetTable", "ExtendedOffsetTableLengths"):
            dataset.pop(keyword, None)
        if any(icon["PixelData"].is_undefined_length for icon in dataset.get("IconImageSequence") or []):
            del dataset.IconImageSequence  # a thumbnail, itself compressed
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian


def _silence(started: float, receiver: Receiver) -> str | None:
    """pynetdicom reports a timeout and a lost connection alike."""
    waited = time.monotonic() - started >= 0.95 * receiver.timeout_s
    return f"did not answer within {receiver.timeout_s:g} s" if waited else None
