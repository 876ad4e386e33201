from cardcage.cli import main

main()
