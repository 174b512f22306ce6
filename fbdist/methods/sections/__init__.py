"""Serial sections: matching neighbours, placing all of them, and moving what they hold."""
