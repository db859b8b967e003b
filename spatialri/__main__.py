from spatialri.cli import main

main()
