#!/usr/bin/env bash
# Every benchmark that needs no real image. It takes 80 minutes on two cores, and 12 GB of scratch.
set -euo pipefail
cd "$(dirname "$0")"

python atrous.py
python start_up.py
python terapixel.py
python view.py
python denoising.py speed stored out_of_core
python deconvolution.py star_fields varying speed out_of_core
python other_transforms.py
python repairs.py transforms
python detection.py
python instruments.py mosaic
python photometry.py field faint speed
python counts.py
python enhancement.py
python files.py
