"""How many VMs to buy, where they go, and what sharing them saves."""
