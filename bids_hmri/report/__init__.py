"""Pages and figures, made from the derivatives alone."""

import logging

logging.getLogger("matplotlib").setLevel(logging.ERROR)  # on import, it remarks on a missing home
