import sys

from distcache_cli.main import main

sys.exit(main())
