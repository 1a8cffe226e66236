"""The devices' half of the loop: frames in, inputs out. `station` has the whole way, and decides nothing."""
