"""The driver for devices that already publish on MQTT, as those of Tasmota, Shelly and Home Assistant do."""
