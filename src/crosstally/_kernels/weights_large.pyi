ROUTINE: object
