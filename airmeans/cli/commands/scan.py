import argparse
from pathlib import Path

from airmeans.cli import options
from airmeans.experiment.defaults import with_air_resolved
from airmeans.lab.scan import candidates, quietest, scan, scan_figure, write_table
from common.errors import InputError, plain
from common.settings.quantities import parse_quantity


def run(args: argparse.Namespace) -> int:
    settings = with_air_resolved(options.settings_from(args))
    carriers = candidates(settings, _hertz(args.first), _hertz(args.last or args.first))
    args.overwrite = False
    folder: Path = options.destination_from(args, "scan").path
    if folder.is_dir() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty.", "Choose another folder with --out.")
    heard = scan(settings, carriers, args.seconds, folder, args.stop, save=args.save)
    if not heard:
        print("Stopped.")
        return args.stop.exit_status or 1
    best = quietest(heard)
    write_table(folder / "scan.csv", heard)
    scan_figure(heard, best).savefig(folder / "scan.png")
    print("carrier, MHz  busy for  band taken  noise, dB  loudest, dB")
    for each in heard:
        print(
            f"{each.carrier_hz / 1e6:12.3f}  {each.duty:8.1%}  {each.band_share:10.1%}"
            f"  {each.noise_db:9.1f}  {each.loudest_db:11.1f}{'  <- quietest' * (each is best)}"
        )
    print("Levels are over the noise of the carrier with the least.")
    print(
        f"The quietest: --set radio.carrier_hz={best.carrier_hz / 1e6:.10g}MHz, if you may use it."
    )
    if args.save:
        worst = max(heard, key=lambda each: each.duty)
        print(
            "To rehearse in the busiest: "
            + plain(f"--set air.interference={worst.recording}.sigmf-meta ")
            + f"--set air.interference_db={worst.loudest_db:.0f}"
        )
    print(plain(f"Results: {folder}"))
    return int(args.stop.exit_status)


def _hertz(text: str) -> float:
    value = parse_quantity(text, "carrier_hz")
    if value is None or not 1e6 <= value <= 1e10:
        raise InputError(
            f"{text!r} is not a frequency from 1 MHz to 10 GHz.", "Write it as 915MHz, or 915e6."
        )
    return float(value)
