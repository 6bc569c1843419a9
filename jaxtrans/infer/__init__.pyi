from .batches import stack as stack
from .fitting import Fit as Fit
from .fitting import fit as fit
from .kernel import Kernel as Kernel
from .protocol import Algorithm as Algorithm
from .sampling import Run as Run
from .sampling import sample as sample
