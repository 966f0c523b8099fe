"""A survey mosaic, from FITS to a clean image and a catalogue.

python survey_mosaic.py [MOSAIC.fits]
"""

import sys

from astropy.io import fits

import xwave
from xwave.datasets import sky

if len(sys.argv) > 1:
    path = sys.argv[1]
else:
    path, pixel = "mosaic.fits", 0.4 / 3600
    wcs = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.1, "CRVAL2": 2.2}
    wcs |= {"CRPIX1": 400, "CRPIX2": 400, "CDELT1": -pixel, "CDELT2": pixel}
    fits.writeto(path, sky(800).image.to_numpy(), fits.Header(wcs), overwrite=True)

image = xwave.open_dataarray(path)  # lazy, however large
xwave.save(image.wavelet.denoise(), "clean.fits", overwrite=True)

# Search the image itself: the errors rest on its noise, which denoising has changed.
catalogue = image.wavelet.detect(aperture=4)
xwave.save(catalogue, "sources.ecsv", overwrite=True)

print(f"{len(catalogue)} sources. The brightest that have no flag:")
unflagged = catalogue[catalogue["flags"] == 0].nlargest(5, "flux")
print(unflagged.filter(["ra", "dec", "x", "y", "flux", "flux_error"]).to_string(index=False))
