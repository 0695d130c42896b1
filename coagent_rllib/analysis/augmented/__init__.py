"""The paper's augmented MDP: env state, held outputs and clock. It shares no code with the stepper."""
