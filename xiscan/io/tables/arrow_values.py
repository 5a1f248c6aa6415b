"""Moved."""

from xiscan.io.tables.arrow import NUMERIC_TYPES as NUMERIC_TYPES
from xiscan.io.tables.arrow import column_values as column_values
from xiscan.io.tables.arrow import limit_threads as limit_threads
from xiscan.io.tables.arrow import number_array as number_array
from xiscan.io.tables.arrow import stored_type as stored_type
from xiscan.io.tables.arrow import string_array as string_array
from xiscan.io.tables.arrow import table_values as table_values
