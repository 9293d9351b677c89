name: A report on the live Store
description: Tell us what the real Microsoft Store answered, whether it worked or not
labels: [live store]
body:
  - type: markdown
    attributes:
      value: |
        Nothing in this project has been run against the live Store, so every report teaches us something. To make one:

        `entitled doctor --config entitled.toml --report report.json keys.txt`

        **Never post `keys.txt`, your settings or the doctor's other output.** Only `report.json` is made to be public.
        `docs/live-store.md` says what is in it.
  - type: textarea
    id: report
    attributes:
      label: report.json
      description: Read it first, then drag the file here. It may become a test in this project, under the project's licences.
    validations:
      required: true
  - type: dropdown
    id: kind
    attributes:
      label: What do you publish?
      options: [an app (UWP or desktop), a game made with the GDK, another game]
    validations:
      required: true
  - type: textarea
    id: truth
    attributes:
      label: What does the account really own?
      description: Such as "a monthly subscription, cancelled yesterday, and one durable". Say if a verdict in the report is wrong.
    validations:
      required: true
