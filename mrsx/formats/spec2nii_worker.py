"""The program that runs spec2nii for `spec2nii_process`: one request to a line of input, one answer to a line.

It is run as a script and imports nothing of mrsx, so that it starts quickly.
"""

import json
import os
import re
import sys
from pathlib import Path
from typing import Any

# spec2nii stumbles where an anonymiser has emptied or removed these. None of them has any effect on a result.
_NEUTRAL = {"PatientName": "", "PatientID": "", "PatientBirthDate": "", "PatientSex": "", "PatientWeight": 0}
_IF_MISSING = {"ProtocolName": "", "SeriesDescription": "", "PatientPosition": "", "SeriesNumber": 1}


def dicom_facts(file: Any) -> dict[str, Any]:
    """What spec2nii leaves out of a DICOM file, and the echo time by which the files of a series must agree."""
    names = ("EffectiveEchoTime", "InversionRecovery", "InversionTimes", "VolumeLocalizationTechnique")
    found = {element.keyword: element.value for element in file.iterall() if element.keyword in names}
    inversion = found.get("InversionTimes") if found.get("InversionRecovery") == "YES" else None
    return {
        "recorded_echo_time": str(found.get("EffectiveEchoTime")),
        "inversion_time": inversion / 1e3 if isinstance(inversion, float) else 0.0,
        "localisation": str(found.get("VolumeLocalizationTechnique", "")),
    }


def copy_series(files: list[str], folder: Path) -> dict[str, Any]:
    """Copy one DICOM series, under names and with fields that spec2nii can take. Returns its `dicom_facts`."""
    import pydicom

    folder.mkdir()
    facts = []
    for number, name in enumerate(files, 1):
        file = pydicom.dcmread(name)
        missing = {key: value for key, value in (_IF_MISSING | {"InstanceNumber": number}).items() if not file.get(key)}
        for key, value in (_NEUTRAL | missing).items():
            setattr(file, key, value)
        file.save_as(folder / f"{number:06d}.dcm")
        facts.append(dicom_facts(file))
    if any(each != facts[0] for each in facts):
        raise ValueError("the files of its series differ in echo or inversion time, so they cannot be averaged")
    return facts[0]


def twix_facts(twix: Any) -> dict[str, float]:
    """What spec2nii leaves out of a twix measurement: the points before the echo top, and semi-LASER's whole TE.

    Where each sequence keeps the count of those points is known from FID-A and Osprey (io_loadspec_twix.m).
    """
    protocol, image = twix["hdr"]["MeasYaps"], twix["image"]
    sequence = str(protocol.get(("tSequenceFileName",), "")).lower()
    software = str(twix["hdr"]["Dicom"].get("SoftwareVersions", ""))
    if re.search(r"edit_(529|859)", sequence):
        early = image.cutOff[0][0]
    elif re.search(r"eja_|dkd", sequence) or re.search(r"XA|E1\d", software):
        early = image.iceParam[0][4]
    else:
        early = image.freeParam[0][0]
    facts = {"early_points": float(early)}
    if re.search(r"slaser.*dkd|dkd.*slaser", sequence):
        facts["echo_time"] = 1e-6 * sum(float(protocol.get(("alTE", str(part)), 0)) for part in range(3))
    return facts


def _read_twix_facts(path: str) -> dict[str, float]:
    from mapvbvd import mapVBVD

    try:
        measurements = mapVBVD(path, quiet=True)
        return twix_facts(measurements[1] if isinstance(measurements, list) else measurements)  # spec2nii's choice
    except Exception:  # the scan is converted all the same, and its start counts as unknown
        return {}


def convert(command: list[str], files: list[str], folder: str, is_dicom: bool) -> dict[str, Any]:
    from spec2nii.spec2nii import main as spec2nii

    facts = {}
    if is_dicom:
        facts = copy_series(files, Path(folder, "series"))
        files = [os.path.join(folder, "series")]
    sys.argv = ["spec2nii", *command, "-o", folder, "-f", "scan", *files]
    spec2nii()
    return _read_twix_facts(files[0]) if command[0] == "twix" else facts


def main() -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what spec2nii prints must not pass for an answer
    for line in sys.stdin:
        try:
            answer = convert(**json.loads(line))
        except (Exception, SystemExit) as error:
            answer = {"error": f"{type(error).__name__}: {error}"}
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    main()
