"""The PROBE loop (Zon, Hanocka and Kiryati 2017): estimate the blur that is left, remove it, feed the output back."""

from collections.abc import Generator
from typing import Protocol, TypeVar

MOST_ITERATIONS = 4  # when the loop stops by itself

Image = TypeVar("Image")
Blur = TypeVar("Blur")


class Steps(Protocol[Image, Blur]):
    def estimate(self, image: Image, number: int) -> Blur | str:
        """The blur that is left in the image, or a sentence on why none is worth removing."""

    def remove(self, blur: Blur, image: Image, number: int) -> Image: ...


def probe(steps: Steps[Image, Blur], image: Image, iterations: int | None) -> Generator[tuple[Image, Blur], None, str]:
    """Yield the output of each iteration and the residual blur that it removed, and return why there are no more."""
    for number in range(1, (iterations or MOST_ITERATIONS) + 1):
        residual = steps.estimate(image, number)
        if isinstance(residual, str):
            return residual
        image = steps.remove(residual, image, number)
        yield image, residual
    if iterations:
        return f"Stopped after iteration {iterations}, as asked."
    return f"Stopped after {MOST_ITERATIONS} iterations, the most that run unless more are asked for."
