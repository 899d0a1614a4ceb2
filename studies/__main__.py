from studies.harness.runner import main

if __name__ == "__main__":
    main(prog_name="python -m studies")
