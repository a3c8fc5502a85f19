ROUTINES: object
