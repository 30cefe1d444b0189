import sys

from torchsep.cli.main import main

sys.exit(main())
