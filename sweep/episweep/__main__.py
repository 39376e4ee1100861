import sys

from episweep.command import main

sys.exit(main())
