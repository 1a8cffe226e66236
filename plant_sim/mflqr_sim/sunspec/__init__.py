"""SunSpec over Modbus TCP: a bridge to real inverters, and simulated ones."""
