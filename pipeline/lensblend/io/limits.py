"""The most that an input may hold. Each limit is far above real use, and is checked before the memory is taken."""

# A FITS file.
MAX_SIDE = 32_768  # pixels
MAX_PIXELS = 16_384**2
MAX_EXTENSIONS = 1_000
MAX_HEADER_CARDS = 50_000
MAX_FILE_CARDS = 1_000_000  # the primary header counts once for each extension, because each inherits it

# What a compressed FITS file may unpack to. Noise keeps a real frame from shrinking much more than tenfold.
ALWAYS_UNPACKED = 256 * 2**20  # bytes
MAX_EXPANSION = 200  # times the file's size, beyond ALWAYS_UNPACKED
MAX_UNPACKED = 16 * 2**30  # bytes

# An ASDF file.
MAX_TREE_BYTES = 16 * 2**20  # of its YAML; a Level 2 file has some tens of thousands

# A table, or any other text.
MAX_TEXT_BYTES = 128 * 2**20  # once unpacked; a million rows of photometry take a third of this
MAX_ROWS = 2_000_000
MAX_COLUMNS = 1_000
MAX_CELLS = 10_000_000
MAX_LINE = 20_000  # characters
MAX_TABLE_HEADER = 10_000  # lines

# The settings.
MAX_SETTINGS_LENGTH = 16 * 2**20  # characters: enough to list 100,000 frames by name
MAX_NESTING = 16  # of brackets, or of the parts of a dotted key
