"""Private. What a job describes: immutable, validated values, and the matrices that they define."""
