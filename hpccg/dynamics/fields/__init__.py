"""Fields of temperature and flow, held at virtual points by Gauss's principle."""
