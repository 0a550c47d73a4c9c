"""The names of the fields that a flow has of itself, which no scalar may take."""

FIELDS = ("velocity", "pressure", "vorticity", "stress", "viscosity", "error_indicator")
WALL_FIELDS = ("wall_shear", "mean_wall_shear", "oscillatory_index", "relative_residence_time")
AVERAGES = ("mean_velocity", *WALL_FIELDS[1:])
