"""The one time axis: calendars, spellings, spacing, periods and future labels."""
