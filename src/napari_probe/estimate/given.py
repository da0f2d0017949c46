from .choice import known_blur
def given_blur(evidence, psf, microscope, mapper):
    return known_blur(evidence, "measured", psf)
