"""Point spread functions, as deconvolution and photometry take them."""
