"""Five texts on predators and prey, reproduced with dynsim's public interface, and two searches beyond them."""
