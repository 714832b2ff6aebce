.. figure:: /_static/gallery/sdss-j0252-0039.png
   :alt: Data, model, residuals and source of SDSS J0252+0039

   **SDSS J0252+0039.** The Einstein radius is 1.0261 ± 0.0019″, and the published one 1.04″. The fit is called reliable. Data: NASA/ESA HST and SLACS.

.. figure:: /_static/gallery/sdss-j1430-4105.png
   :alt: Data, model, residuals and source of SDSS J1430+4105

   **SDSS J1430+4105.** The Einstein radius is 1.4637 ± 0.0033″, and the published one 1.52″. The fit is called reliable. Data: NASA/ESA HST and SLACS.

.. figure:: /_static/gallery/sdss-j2238-0754.png
   :alt: Data, model, residuals and source of SDSS J2238-0754

   **SDSS J2238-0754.** The Einstein radius is 1.2614 ± 0.0035″, and the published one 1.27″. The fit is called reliable. Data: NASA/ESA HST and SLACS.

.. figure:: /_static/gallery/sdss-j1432-6317.png
   :alt: Data, model, residuals and source of SDSS J1432+6317

   **SDSS J1432+6317.** The Einstein radius is 1.248 ± 0.036″, and the published one 1.26″. The fit is called reliable. Data: NASA/ESA HST and SLACS.

.. figure:: /_static/gallery/sdss-j1402-6321.png
   :alt: Data, model, residuals and source of SDSS J1402+6321

   **SDSS J1402+6321.** The Einstein radius is 1.3592 ± 0.0025″, and the published one 1.35″. The fit is called reliable. Data: NASA/ESA HST and SLACS.

.. figure:: /_static/gallery/sdss-j1631-1854.png
   :alt: Data, model, residuals and source of SDSS J1631+1854

   **SDSS J1631+1854.** The Einstein radius is 1.6271 ± 0.0020″, and the published one 1.63″. The fit is called reliable. Data: NASA/ESA HST, BELLS and Project Dinos.

.. figure:: /_static/gallery/the-cosmos-web-ring.png
   :alt: Data, model, residuals and source of The COSMOS-Web ring

   **The COSMOS-Web ring.** The Einstein radius is 0.7741 ± 0.0016″, and the published one 0.77″. The fit is called reliable. Data: JWST COSMOS-Web and COWLS.

.. figure:: /_static/gallery/euclid-q1-102020532.png
   :alt: Data, model, residuals and source of Euclid Q1 102020532

   **Euclid Q1 102020532.** The Einstein radius is 1.2507 ± 0.0072″, and the published one 1.24″. The fit is called reliable. Data: ESA and the Euclid Consortium.

.. figure:: /_static/gallery/spt0346-52.png
   :alt: Data, model, residuals and source of SPT0346-52

   **SPT0346-52.** The Einstein radius is 0.991 ± 0.013″. The fit is called reliable. Data: ALMA and Justin Spilker.

.. figure:: /_static/gallery/sdss-j0157-0056.png
   :alt: Data, model, residuals and source of SDSS J0157-0056

   **SDSS J0157-0056.** The Einstein radius is 0.850 ± 0.024″, and the published one 0.79″. The fit is flagged with "no clear lens". Data: NASA/ESA HST and SLACS.
