"""The gateway: it reads the meter, signs, follows the plan and checks the bill."""
