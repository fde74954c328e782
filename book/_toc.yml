format: jb-book
root: index
parts:
  - caption: The method
    chapters:
      - file: problems
      - file: gibbs-posterior
      - file: runs/surrogate/surrogate
      - file: runs/sampler/sampler
  - caption: The paper reproduced
    chapters:
      - file: runs/advection_1d/advection_1d
      - file: runs/advection_2d/advection_2d
      - file: runs/materials/materials
        sections:
          - {file: runs/layered_05/layered_05, title: "Layered, 5 % noise"}
          - {file: runs/layered_10/layered_10, title: "Layered, 10 % noise"}
          - {file: runs/layered_20/layered_20, title: "Layered, 20 % noise"}
          - {file: runs/inclusion_05/inclusion_05, title: "Inclusion, 5 % noise"}
          - {file: runs/inclusion_10/inclusion_10, title: "Inclusion, 10 % noise"}
          - {file: runs/inclusion_20/inclusion_20, title: "Inclusion, 20 % noise"}
      - file: chains
        sections:
          - {file: runs/reference_1d/reference_1d, title: "Chains in 1D"}
          - {file: runs/reference_2d/reference_2d, title: "Chains in 2D"}
          - {file: runs/reference_layered/reference_layered, title: "Chains for the layers"}
          - {file: runs/reference_inclusion/reference_inclusion, title: "Chains for the inclusion"}
      - file: runs/weight/weight
      - file: runs/theory/theory
      - file: runs/guesses/guesses
      - file: runs/verdict/verdict
  - caption: Beyond the paper
    chapters:
      - file: runs/speed/speed
      - file: runs/hard/hard
      - file: runs/audit/audit
      - file: runs/coverage/coverage
  - caption: Use it yourself
    chapters:
      - file: runs/rod/rod
      - file: runs/black_box/black_box
      - file: long-runs
  - caption: Reference
    chapters:
      - file: interface
      - file: running
      - file: formats
      - file: limits
      - file: architecture
      - file: sources
